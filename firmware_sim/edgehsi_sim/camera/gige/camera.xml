<?xml version="1.0" encoding="utf-8"?>
<!-- Some of the features of Specim's FX cameras, on the registers of Aravis's fake camera. -->
<RegisterDescription ModelName="FX17eImitation" VendorName="Aravis" StandardNameSpace="None"
    SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0"
    MajorVersion="1" MinorVersion="0" SubMinorVersion="0"
    ProductGuid="6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A05" VersionGuid="6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A06"
    xmlns="http://www.genicam.org/GenApi/Version_1_1">
  <Category Name="Root">
    <pFeature>DeviceVendorName</pFeature><pFeature>DeviceModelName</pFeature>
    <pFeature>DeviceSerialNumber</pFeature><pFeature>Width</pFeature>
    <pFeature>Height</pFeature><pFeature>PixelFormat</pFeature>
    <pFeature>PayloadSize</pFeature><pFeature>AcquisitionStart</pFeature>
    <pFeature>AcquisitionStop</pFeature><pFeature>ExposureTime</pFeature>
    <pFeature>AcquisitionFrameRate</pFeature><pFeature>DigitalGain</pFeature>
    <pFeature>TriggerMode</pFeature><pFeature>TriggerSource</pFeature>
    <pFeature>Counter1_EventSource</pFeature><pFeature>Counter1_Value</pFeature>
    <pFeature>MotorShutter_PulseFwd</pFeature><pFeature>MotorShutter_PulseRev</pFeature>
    <pFeature>GevSCPSPacketSize</pFeature>
  </Category>
  <Port Name="Device"/>

  <StringReg Name="DeviceVendorName">
    <Address>0x48</Address><Length>32</Length><AccessMode>RO</AccessMode><pPort>Device</pPort>
  </StringReg>
  <StringReg Name="DeviceModelName">
    <Address>0x68</Address><Length>32</Length><AccessMode>RO</AccessMode><pPort>Device</pPort>
  </StringReg>
  <StringReg Name="DeviceSerialNumber">
    <Address>0xD8</Address><Length>16</Length><AccessMode>RO</AccessMode><pPort>Device</pPort>
  </StringReg>

  <Integer Name="Width"><pValue>WidthRegister</pValue></Integer>
  <Integer Name="Height"><pValue>HeightRegister</pValue></Integer>
  <Integer Name="TLParamsLocked"><Value>0</Value></Integer>
  <Enumeration Name="PixelFormat">
    <pIsLocked>TLParamsLocked</pIsLocked>
    <EnumEntry Name="Mono8"><Value>0x01080001</Value></EnumEntry>
    <EnumEntry Name="Mono12"><Value>0x01100005</Value></EnumEntry>
    <EnumEntry Name="Mono12Packed"><Value>0x010C0006</Value></EnumEntry>
    <pValue>FormatRegister</pValue>
  </Enumeration>
  <IntSwissKnife Name="PayloadSize">
    <pVariable Name="W">WidthRegister</pVariable>
    <pVariable Name="H">HeightRegister</pVariable>
    <pVariable Name="F">FormatRegister</pVariable>
    <Formula>W * H * ((F &gt;&gt; 16) &amp; 0xFF) / 8</Formula>
  </IntSwissKnife>

  <Command Name="AcquisitionStart"><pValue>AcquiringRegister</pValue><CommandValue>1</CommandValue></Command>
  <Command Name="AcquisitionStop"><pValue>AcquiringRegister</pValue><CommandValue>0</CommandValue></Command>
  <Float Name="ExposureTime"><pValue>Exposure</pValue><Min>1</Min><Max>1000000</Max></Float>
  <Converter Name="Exposure">
    <FormulaTo>FROM</FormulaTo><FormulaFrom>TO</FormulaFrom><pValue>ExposureRegister</pValue>
  </Converter>
  <Float Name="AcquisitionFrameRate"><pValue>Rate</pValue><Min>0.1</Min><Max>20000</Max></Float>
  <Converter Name="Rate">
    <FormulaTo>1000000 / FROM</FormulaTo><FormulaFrom>1000000 / TO</FormulaFrom><pValue>PeriodRegister</pValue>
  </Converter>
  <Integer Name="DigitalGain"><pValue>GainRegister</pValue><Min>0</Min><Max>3</Max></Integer>

  <Enumeration Name="TriggerMode">
    <EnumEntry Name="Off"><Value>0</Value></EnumEntry>
    <EnumEntry Name="On"><Value>1</Value></EnumEntry>
    <pValue>TriggerRegister</pValue>
  </Enumeration>
  <Enumeration Name="TriggerSource">
    <EnumEntry Name="Line0"><Value>0</Value></EnumEntry>
    <Value>0</Value>
  </Enumeration>
  <Enumeration Name="Counter1_EventSource">
    <EnumEntry Name="Off"><Value>0</Value></EnumEntry>
    <EnumEntry Name="MissedTrigger"><Value>1</Value></EnumEntry>
    <pValue>CounterSourceRegister</pValue>
  </Enumeration>
  <Integer Name="Counter1_Value"><pValue>CounterRegister</pValue></Integer>
  <Integer Name="MotorShutter_PulseFwd"><pValue>CloseRegister</pValue><Min>1</Min><Max>255</Max></Integer>
  <Integer Name="MotorShutter_PulseRev"><pValue>OpenRegister</pValue><Min>1</Min><Max>255</Max></Integer>

  <IntReg Name="WidthRegister">
    <Address>0x100</Address><Length>4</Length><AccessMode>RO</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="HeightRegister">
    <Address>0x104</Address><Length>4</Length><AccessMode>RO</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="GainRegister">
    <Address>0x110</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="ExposureRegister">
    <Address>0x120</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="AcquiringRegister">
    <Address>0x124</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="FormatRegister">
    <Address>0x128</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="PeriodRegister">
    <Address>0x138</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="CloseRegister">
    <Address>0x1000</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="OpenRegister">
    <Address>0x1004</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="CounterSourceRegister">
    <Address>0x1008</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="CounterRegister">
    <Address>0x100C</Address><Length>4</Length><AccessMode>RO</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
  <IntReg Name="TriggerRegister">
    <Address>0x1010</Address><Length>4</Length><AccessMode>RW</AccessMode><pPort>Device</pPort><Endianess>BigEndian</Endianess>
  </IntReg>
</RegisterDescription>
