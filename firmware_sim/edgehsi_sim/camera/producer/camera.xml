<?xml version="1.0" encoding="utf-8"?>
<!-- The camera's features. build.py adds the formats and, for each register, a node named after it. -->
<RegisterDescription ModelName="SimulatedCamera" VendorName="edgehsi" StandardNameSpace="None"
    SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0"
    MajorVersion="1" MinorVersion="0" SubMinorVersion="0"
    ProductGuid="6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A03" VersionGuid="6B1D0F3A-52C4-4E7B-9A10-3C8E5D2F7A04"
    xmlns="http://www.genicam.org/GenApi/Version_1_1">
  <Category Name="Root"/>
  <Port Name="Device"/>

  <Integer Name="SensorWidth"><ImposedAccessMode>RO</ImposedAccessMode><pValue>sensor_width</pValue></Integer>
  <Integer Name="SensorHeight"><ImposedAccessMode>RO</ImposedAccessMode><pValue>sensor_height</pValue></Integer>
  <Integer Name="PayloadSize"><ImposedAccessMode>RO</ImposedAccessMode><pValue>payload_size</pValue></Integer>
  <Integer Name="TLParamsLocked"><pValue>locked</pValue></Integer>
  <Integer Name="Width">
    <pIsLocked>locked</pIsLocked><pValue>width</pValue><Min>1</Min><pMax>sensor_width</pMax>
  </Integer>
  <Integer Name="Height">
    <pIsLocked>locked</pIsLocked><pValue>height</pValue><Min>1</Min><pMax>sensor_height</pMax>
  </Integer>
  <Integer Name="OffsetX">
    <pIsLocked>locked</pIsLocked><pValue>offset_x</pValue><Min>0</Min><pMax>sensor_width</pMax>
  </Integer>
  <Integer Name="OffsetY">
    <pIsLocked>locked</pIsLocked><pValue>offset_y</pValue><Min>0</Min><pMax>sensor_height</pMax>
  </Integer>
  <Integer Name="BinningVertical">
    <pIsLocked>locked</pIsLocked><pValue>binning</pValue><Min>1</Min><Max>8</Max>
  </Integer>
  <Enumeration Name="PixelFormat"><pIsLocked>locked</pIsLocked>$formats<pValue>pixel_format</pValue></Enumeration>

  <Enumeration Name="AcquisitionMode">
    <EnumEntry Name="Continuous"><Value>0</Value></EnumEntry>
    <pValue>acquisition_mode</pValue>
  </Enumeration>
  <Command Name="AcquisitionStart"><pValue>acquiring</pValue><CommandValue>1</CommandValue></Command>
  <Command Name="AcquisitionStop"><pValue>acquiring</pValue><CommandValue>0</CommandValue></Command>
  <Float Name="ExposureTime"><pValue>exposure_us</pValue><Min>1</Min><Max>1000000</Max><Unit>us</Unit></Float>
  <Float Name="AcquisitionFrameRate"><pValue>rate_hz</pValue><Min>0.1</Min><Max>20000</Max><Unit>Hz</Unit></Float>
  <Boolean Name="AcquisitionFrameRateEnable"><pValue>rate_enabled</pValue></Boolean>

  <Enumeration Name="TriggerMode">
    <EnumEntry Name="Off"><Value>0</Value></EnumEntry>
    <EnumEntry Name="On"><Value>1</Value></EnumEntry>
    <pValue>trigger_mode</pValue>
  </Enumeration>
  <Enumeration Name="TriggerSource">
    <EnumEntry Name="Software"><Value>0</Value></EnumEntry>
    <EnumEntry Name="Line1"><Value>1</Value></EnumEntry>
    <EnumEntry Name="Line0"><Value>2</Value></EnumEntry>
    <pValue>trigger_source</pValue>
  </Enumeration>
  <Command Name="TriggerSoftware"><pValue>software_trigger</pValue><CommandValue>1</CommandValue></Command>

  <Integer Name="GevSCPSPacketSize">
    <pIsLocked>locked</pIsLocked><pValue>packet_size</pValue><Min>576</Min><Max>9000</Max><Inc>4</Inc>
  </Integer>
  <Integer Name="GevCurrentIPAddress"><ImposedAccessMode>RO</ImposedAccessMode><Value>0x7F000001</Value></Integer>
  <Integer Name="DeviceLinkThroughputLimit">
    <pIsImplemented>link_limit</pIsImplemented><ImposedAccessMode>RO</ImposedAccessMode><pValue>link_limit</pValue>
  </Integer>

  <!-- The rest is worked as on Specim's FX cameras. -->
  <Integer Name="DigitalGain"><pValue>gain</pValue><Min>0</Min><Max>3</Max></Integer>
  <Enumeration Name="Counter1_EventSource">
    <EnumEntry Name="Off"><Value>0</Value></EnumEntry>
    <EnumEntry Name="MissedTrigger"><Value>1</Value></EnumEntry>
    <pValue>counter_source</pValue>
  </Enumeration>
  <Command Name="Counter1_Reset"><pValue>counter_reset</pValue><CommandValue>1</CommandValue></Command>
  <Integer Name="Counter1_Value"><ImposedAccessMode>RO</ImposedAccessMode><pValue>counter</pValue></Integer>
  <Boolean Name="AberCorrection_Enable"><pValue>correction</pValue></Boolean>
  <Boolean Name="MROI_Enable"><pIsLocked>locked</pIsLocked><pValue>regions_enabled</pValue></Boolean>
  <Integer Name="MROI_Index"><pValue>region_index</pValue><Min>0</Min><Max>$last_region</Max></Integer>
  <Integer Name="MROI_Y">
    <pIsLocked>locked</pIsLocked><pValue>region_y</pValue><Min>0</Min><pMax>sensor_height</pMax><Inc>2</Inc>
  </Integer>
  <Integer Name="MROI_H">
    <pIsLocked>locked</pIsLocked><pValue>region_h</pValue><Min>0</Min><pMax>sensor_height</pMax><Inc>2</Inc>
  </Integer>
  <Integer Name="MotorShutter_PulseFwd"><pValue>close_shutter</pValue><Min>1</Min><Max>255</Max></Integer>
  <Integer Name="MotorShutter_PulseRev"><pValue>open_shutter</pValue><Min>1</Min><Max>255</Max></Integer>
  <Boolean Name="SimWhiteTile"><pValue>tile_node</pValue></Boolean>

$registers
</RegisterDescription>
